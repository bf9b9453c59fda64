description: An algorithm of your own against iClusPR and icluspr-plus, at five loads. Run it with `cluspr sweep`.
scenario: as1221
algorithms:
  - {name: "on_path.py:OnPath", label: On path}
  - {name: icluspr, label: iClusPR}
  - icluspr-plus
settings: {flows: 400, chain_length: 2, mean_duration: 200s}
vary:
  arrival_rate: [0.2, 0.4, 0.6, 0.8, 1]
seeds: 10
