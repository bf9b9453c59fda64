# GPUs, cores that grow with load, strict bounds, and power as the cost. docs/resources.md explains each.
#   cluspr plan examples/resources.yaml --algorithm ilp -O objective=cost
nodes:
  - {id: a, role: access}
  - {id: near, role: edge, cores: 2, resources: {gpu: 1}}
  - {id: far, role: edge, cores: 8, resources: {gpu: 2}}
  - {id: z, role: access}
links: [[a, near, 2], [near, z, 2], [a, far, 10], [far, z, 10]]
nf_types:
  dpi: {cores: 0.5, cores_per_mbps: 0.2, needs: {gpu: 1}}
  nat: {cores: 0.25, cores_per_mbps: 0.05}
prices: {server_price: 150, core_price: 12, hop_price: 0.01}   # watts
defaults:
  flow: {src: a, dst: z}
flows:
  - {id: call, chain: [dpi, nat], rate: 1, max_delay: 5, strict: true}
  - {id: video, chain: [dpi, nat], rate: 6, max_delay: 50}
  - {id: backup, chain: [nat], rate: 3}
