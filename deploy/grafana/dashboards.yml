apiVersion: 1
providers:
  - name: bodyhub
    type: file
    allowUiUpdates: false
    options: {path: /etc/bodyhub/dashboards}
