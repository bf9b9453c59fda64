nodes:
  - {id: a, role: access}
  - {id: m, role: core, cores: 4, memory_gb: 8}
  - {id: z, role: access}
links:
  - {a: a, b: m, delay: 2ms, capacity: 100Mbps}
  - {a: m, b: z, delay: 2ms, capacity: 100Mbps}
nf_types:
  gateway: {rate: 50Mbps}
flows:
  - {src: a, dst: z, chain: [firewall, gateway], rate: 1Mbps}
