# The chart's values. ext_authz sees only the request, so it can block a prompt but not mask it or scan the reply.
airs:
  existingSecret: airs
config:
  policies:
    default:
      profile: my-profile
      scan: [system, user, assistant, tool_definitions, tool_calls, tool_results]
