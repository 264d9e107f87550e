apiVersion: v2
name: xashard
description: The operator of xashard, a sharded, replicated key-value store with XA transactions
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [database, key-value, xa, operator]
