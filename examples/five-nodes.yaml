# yaml-language-server: $schema=scenario.schema.json
description: The example of docs/how-it-works.md.
nodes:
  - {id: a, role: access}
  - {id: b, role: access}
  - {id: west, role: edge, cores: 2}
  - {id: east, role: edge, cores: 2}
  - {id: z, role: access}
links:
  - [a, west, 3ms, 1Gbps]
  - [b, west, 3ms, 1Gbps]
  - [west, east, 10ms, 1Gbps]
  - [east, z, 3ms, 1Gbps]
flows:
  - {id: web, src: a, dst: z, chain: [firewall, nat], rate: 6Mbps, max_delay: 20ms}
  - {id: mail, src: b, dst: z, chain: [firewall], rate: 5Mbps, max_delay: 30ms}
  - {id: local, src: a, dst: b, chain: [firewall, ids], rate: 2Mbps, max_delay: 8ms}
