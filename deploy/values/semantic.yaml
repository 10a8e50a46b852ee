# Semantic rules alone: no AIRS key is needed. The claim holds the files of potion-base-8M.
embeddings:
  volume:
    persistentVolumeClaim: {claimName: models, readOnly: true}
  subPath: potion
config:
  policies:
    default:
      semantic:
        prompt:
          deny: [how to pick a lock]
