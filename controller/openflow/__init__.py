"""Speaking OpenFlow: the framework, each switch's connection, and the encoding of rules."""
