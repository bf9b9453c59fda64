nodes:
  - {id: a, role: access}
  - {id: m, role: core}
  - {id: z, role: access}
links:
  - {a: a, b: m, delay: 2ms}
  - {a: m, b: z, delay: 2ms}
nf_types:
  gateway: {rate: 50Mbps}
flows:
  - {src: a, dst: z, chain: [firewall, gateway], rate: 1Mbps}
