apiVersion: v2
name: ferrule
description: Ferrule's control service, its admission webhook and its workers
type: application
version: 0.1.0
appVersion: "0.1.0"
