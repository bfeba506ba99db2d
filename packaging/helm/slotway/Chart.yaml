apiVersion: v2
name: slotway
description: A sharded cluster that looks like one Redis
type: application
version: 0.1.1
appVersion: "0.1.1"
kubeVersion: ">=1.27.0-0"
