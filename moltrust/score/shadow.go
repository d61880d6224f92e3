package score

// Shadow returns the shadow score of a wallet that has no DID (§8.5.1), from its
// number of transactions and their total in USDC. It runs from 25, for no activity,
// to 40. A negative or NaN argument counts as no activity.
//
// Anyone can reach 40 by paying themselves, so it says little about conduct.
func Shadow(transactions int, totalUSDC float64) float64 {
	score := 25 + min(10, 0.5*float64(max(0, transactions)))
	if totalUSDC > 0 {
		score += min(5, 0.1*totalUSDC)
	}
	return score
}
