# Patterns alone: no AIRS key is needed. Reversible masks then need a key of their own.
masks:
  existingSecret: masks
config:
  policies:
    default:
      masks: reversible
      patterns: {secrets: block, card: mask}
