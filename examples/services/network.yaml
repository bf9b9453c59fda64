nodes:
  - {id: client, role: access}
  - {id: hub, role: core, cores: 8, memory_gb: 16}
  - {id: north, role: access}
  - {id: south, role: access}
links:
  - {a: client, b: hub, delay: 2ms, capacity: 100Mbps}
  - {a: hub, b: north, delay: 2ms, capacity: 100Mbps}
  - {a: hub, b: south, delay: 2ms, capacity: 100Mbps}
nf_types:
  firewall: {rate: 50Mbps}
  suricata-tap: {rate: 50Mbps}
flows:
  - {src: client, dst: north, chain: [firewall, ids], rate: 1Mbps}
