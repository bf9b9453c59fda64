"""cluspr-plus, which plans with every flow known."""
