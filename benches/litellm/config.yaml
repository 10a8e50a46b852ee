# LiteLLM with its AIRS guardrail at the defaults. The benchmark fills in the words between at signs.
model_list:
  - model_name: m
    litellm_params: {model: openai/gpt-4o-mini, api_base: "http://@MODEL@/v1", api_key: unused}
guardrails:
  - guardrail_name: airs
    litellm_params:
      guardrail: panw_prisma_airs
      mode: [pre_call, post_call]
      default_on: true
      api_base: "http://@AIRS@"
      api_key: "@KEY@"
      profile_name: block
