description: An algorithm of your own against iClusPR and icluspr-plus, at five loads. Run it with `cluspr sweep`.
scenario: as1221
algorithms:
  - {name: "on_path.py:OnPath", label: On path}
  - {name: icluspr, label: iClusPR}
  - icluspr-plus
settings: {flows: 500, chain_length: 2, mean_duration: 100s}
vary:
  arrival_rate: [0.4, 0.8, 1.2, 1.6, 2]
seeds: 10
