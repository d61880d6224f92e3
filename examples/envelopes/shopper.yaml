# Terms for "molt aae issue --envelope", which fills in the issuer, the holder and the times.
mandate:
  purpose: [commerce]
  allowedActions:
    - shop/*
  deniedActions:
    - shop/refund
  delegation: {allowed: true, maxSubAgents: 2, maxDepth: 1}
constraints:
  limits:
    totalBudget: 99.50
    currency: USD
    maxTransactionsPerHour: 10
  scope:
    jurisdictions: [CH, NO] # The gate must be started with one of these as --jurisdiction.
