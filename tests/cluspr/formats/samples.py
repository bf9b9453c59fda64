"""One small network in every format: Köln - Bonn - Trier, with 1 and 2.5 ms, and 100 and 40 Mbit/s."""

GRAPHML = """<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="l" for="node" attr.name="label" attr.type="string"/>
  <key id="d" for="edge" attr.name="delay_ms" attr.type="double"><default>1</default></key>
  <key id="s" for="edge" attr.name="LinkSpeedRaw" attr.type="double"/>
  <graph edgedefault="undirected">
    <node id="0"><data key="l">Köln</data></node>
    <node id="1"><data key="l">Bonn</data></node>
    <node id="2"><data key="l">Trier</data></node>
    <edge source="0" target="1"><data key="s">100000000.0</data></edge>
    <edge source="1" target="2"><data key="d">2.5</data><data key="s">4e7</data></edge>
  </graph>
</graphml>
"""

# As in the Topology Zoo, parallel links are not declared.
GML = """graph [
  Note "a [bracket"
  node [ id 0 label "Köln" ]
  node [ id 1 label "Bonn" ]
  node [ id 2 label "Trier" ]
  edge [ source 0 target 1 delay 1 LinkSpeedRaw 60000000.0 ]
  edge [ source 0 target 1 delay 7 LinkSpeedRaw 40000000.0 ]
  edge [ source 1 target 2 delay "2500 us" LinkSpeedRaw 40000000.0 ]
]
"""

NODE_LINK = """{"directed": false, "multigraph": false, "graph": {"capacity_unit": "kbps"},
 "nodes": [{"id": "Köln"}, {"id": "Bonn"}, {"id": "Trier"}],
 "edges": [{"source": "Köln", "target": "Bonn", "latency": 1, "capacity": 100000},
           {"source": "Bonn", "target": "Trier", "dist": 500, "bw": "40Mbps"}]}
"""

TABLE = "source,target,delay_ms,capacity_mbps\nKöln,Bonn,1,100\nBonn,Trier,2.5,40\n"
BARI = "3 2\n0 0\n1 16\n2 8\n0 1 100000 1\n1 2 40000 2.5\n"
LATENCIES = "Köln Bonn 1\nBonn Köln 1\nBonn Trier 2\nTrier Bonn 3\n"

CCH = """10 @Köln,+Germany + bb\t(2) &1 -> <11> <99> {-7}  =r1.example.net r0
11 @Bonn,+Germany  \t(2) -> <10> <12>  =192.0.2.1! r0
12 @? + \t(1) -> <11>  =192.0.2.2 r1
13 @? + \t(1) ->   =192.0.2.3 r0
-7 =192.0.2.9 r1
"""

SNDLIB = """?SNDlib native format; type: network; version: 1.0
# network sample
META (
  origin = made up (for a test
)
NODES (
  Köln ( 6.96 50.94 )
  Bonn ( 7.10 50.73 )
  Trier ( 6.64 49.75 )
)
LINKS (
  L1 ( Köln Bonn ) 100.00 0.00 0.00 0.00 ( 622.00 4.00 )
  L2 ( Bonn Trier ) 0.00 0.00 0.00 0.00 ( 10.00 1.00 40.00 300.00 )
)
DEMANDS (
  D1 ( Köln Trier ) 1 5.00 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L1 L2 )
  )
)
"""

SNDLIB_XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0"><networkStructure>
  <nodes coordinatesType="geographical">
    <node id="Köln"><coordinates><x>6.96</x><y>50.94</y></coordinates></node>
    <node id="Bonn"><coordinates><x>7.10</x><y>50.73</y></coordinates></node>
    <node id="Trier"><coordinates><x>6.64</x><y>49.75</y></coordinates></node>
  </nodes>
  <links>
    <link id="L1"><source>Köln</source><target>Bonn</target>
      <preInstalledModule><capacity>100.0</capacity><cost>0</cost></preInstalledModule></link>
    <link id="L2"><source>Bonn</source><target>Trier</target><additionalModules>
      <addModule><capacity>10.0</capacity></addModule><addModule><capacity>40.0</capacity></addModule>
    </additionalModules></link>
  </links>
</networkStructure></network>
"""

EDGE_LIST = "Köln Bonn {'delay_ms': 1, 'bw': 100}\nBonn Trier {'delay_ms': np.float64(2.5), 'bw': 40}\n"

MINIEDIT = """{"version": "2", "application": {"ipBase": "10.0.0.0/8"}, "controllers": [],
 "hosts": [{"number": "1", "x": "40.5", "y": "20.5", "opts": {"hostname": "Köln", "nodeNum": 1, "cpu": 0.5}},
           {"number": "2", "opts": {"hostname": "Trier", "cores": "2"}}],
 "switches": [{"number": "1", "opts": {"hostname": "Bonn"}}],
 "links": [{"src": "Köln", "dest": "Bonn", "opts": {"bw": 100, "delay": "1ms", "loss": 1}},
           {"src": "Bonn", "dest": "Trier", "opts": {"bw": 40, "delay": "2500"}}]}
"""

REPETITA = """NODES 3
label x y
Köln 6.96 50.94
Bonn 7.10 50.73
Trier 6.64 49.75

EDGES 4
label src dest weight bw delay
e0 0 1 1 100000 1000
e1 1 0 1 100000 1000
e2 1 2 1 40000 2500
e3 2 1 1 40000 2500
"""

NETWORKS = {
    "edgelist": EDGE_LIST,
    "miniedit": MINIEDIT,
    "repetita": REPETITA,
    "graphml": GRAPHML,
    "gml": GML,
    "node-link": NODE_LINK,
    "table": TABLE,
    "bari": BARI,
    "latencies": LATENCIES,
    "cch": CCH,
    "sndlib": SNDLIB,
    "sndlib-xml": SNDLIB_XML,
}

FLOWS = "id,src,dst,chain,rate_mbps,max_delay_ms\nweb,Köln,Trier,nat ids,0.5,80\nvoice,Trier,Bonn,,1.25,\n"
MIDDLEBOXES = "firewall,4,45,900000,0.0\nIDS,8,1,600000,0.0\n"
REQUESTS = "00,0,2,2776,2017,0.00000010,firewall,ids\n00,2,1,500,30,0.1,ids\n10,0,1,83488,700,0.1,ids,firewall\n"

# In each, Köln sends 5 Mbit/s to Trier, and Trier 0.25 to Bonn.
DEMANDS = {
    "matrix": ",Köln,Bonn,Trier\nKöln,0,0,5\nBonn,0,0,0\nTrier,0,0.25,0\n",
    "native": SNDLIB.replace("UNLIMITED\n", "UNLIMITED\n  D2 ( Trier Bonn ) 1 0.25 UNLIMITED\n"),
    "xml": """<network><meta><time>20040302-1830</time><unit>KBITPERSEC</unit></meta><demands>
<demand id="a"><source>Köln</source><target>Trier</target><demandValue> 5000 </demandValue></demand>
<demand id="b"><source>Trier</source><target>Bonn</target><demandValue>250</demandValue></demand>
</demands></network>
""",
    "topohub": NODE_LINK.replace('"kbps"', '"kbps", "demands": {"Köln": {"Trier": 5}, "Trier": {"Bonn": 0.25}}'),
    "repetita-demands": "DEMANDS 2\nlabel src dest bw\nd0 0 2 5000\nd1 2 1 250\n",
}


def links_of(scenario):
    return {tuple(sorted((link.a, link.b))): (link.delay_ms, link.capacity_mbps) for link in scenario.links}
