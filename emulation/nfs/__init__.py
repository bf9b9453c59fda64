"""Starting and watching NF instances."""
