# yaml-language-server: $schema=scenario.schema.json
description: Four kinds of traffic on a ring, while a link slows down, is cut and returns, and an NF is killed.
nodes:
  - {id: a, role: access}
  - {id: z, role: access}
  - {id: m, role: core, cores: 8, memory_gb: 16}
  - {id: n, role: core, cores: 8, memory_gb: 16}
  - {id: detour, role: core, cores: 0}
links:
  - [a, m, 5]
  - [m, n, 10]
  - [n, z, 5]
  - [m, detour, 20]
  - [detour, n, 20]
capacities: 100Mbps
flows:
  - {id: voice, src: a, dst: z, chain: firewall > nat, rate: 1, max_delay: 30}
  - {id: sensors, src: a, dst: z, chain: ids, rate: 6, max_delay: 30, traffic: poisson}
  - {id: backup, src: a, dst: z, chain: dpi, rate: 5, traffic: tcp}
  - {id: web, src: a, dst: z, chain: proxy, rate: 2, traffic: http, response_bytes: 20000}
events:
  - {at: 2, action: set-link, link: [m, n], delay_ms: 18}
  - {at: 4, action: cut-link, link: [m, n]}
  - {at: 6, action: restore-link, link: [m, n]}
  - {at: 8, action: kill-instance, instance: nat}
