version: 1
nodes:
  - {id: a, role: access}
  - {id: e, role: edge, cores: 2}
  - {id: z, role: core, cores: 1, memory: 1536MB}
links:
  - [a, e]
  - {a: e, b: z, delay: 2500us, capacity: 0.1Gbps}
defaults:
  link: {delay: 3, capacity: 1Gbps}
  flow: {chain: nat}
nf_types:
  - {name: nat, delay: 0.5ms}
flows:
  - {src: a, dst: z, rate: 500kbps, max_delay: 0.08 s, arrival: 1500ms, duration: 700}
  - {src: z, dst: a, rate: 20, arrival: 2, duration: 5 s}
