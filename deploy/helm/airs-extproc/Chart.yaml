apiVersion: v2
name: airs-extproc
description: Guards LLM and MCP traffic in Envoy, Istio and Envoy Gateway with Prisma AIRS
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.29.0-0"
keywords: [envoy, istio, llm, guardrails, security]
