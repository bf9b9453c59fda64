%YAML 1.1
---
# Inline between left and right, with a thread for each. Alerts are printed, and so reach the instance's log.
runmode: workers
af-packet:
  - {interface: left, copy-iface: right, copy-mode: ips, threads: 1, cluster-id: 1, defrag: no, use-mmap: yes}
  - {interface: right, copy-iface: left, copy-mode: ips, threads: 1, cluster-id: 2, defrag: no, use-mmap: yes}
capture: {disable-offloading: false}

default-rule-path: .
rule-files: [suricata.rules]
threshold-file: /dev/null
vars:
  # The variables that published rule sets use.
  address-groups:
    HOME_NET: any
    EXTERNAL_NET: any
    HTTP_SERVERS: any
    SMTP_SERVERS: any
    SQL_SERVERS: any
    DNS_SERVERS: any
    TELNET_SERVERS: any
    AIM_SERVERS: any
    DC_SERVERS: any
  port-groups:
    HTTP_PORTS: "80"
    SHELLCODE_PORTS: "!80"
    ORACLE_PORTS: "1521"
    SSH_PORTS: "22"
    FILE_DATA_PORTS: "[80,110,143]"
    FTP_PORTS: "21"

stream:
  inline: yes
  midstream: true  # so that connections outlive a restart
  reassembly: {depth: 1mb}
exception-policy: ignore

default-log-dir: /tmp
outputs:
  - eve-log: {enabled: yes, filetype: regular, filename: /dev/stdout, types: [alert]}
stats: {enabled: no}
logging:
  default-log-level: error
  outputs:
    - console: {enabled: yes}
