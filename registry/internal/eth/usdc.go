package eth

import "fmt"

// USDCDecimals is the number of decimals in an amount of USDC.
const USDCDecimals = 6

// USDC returns the token at address, or Circle's USDC on that chain if address is empty.
func USDC(address string, chainID uint64) (Address, error) {
	if address != "" {
		return ParseAddress(address)
	}
	switch chainID {
	case 1:
		return ParseAddress("0xA0b86991c6218b36c1d19D4a2e9Eb0cE3606eB48")
	case 8453:
		return ParseAddress("0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913")
	case 84532:
		return ParseAddress("0x036CbD53842c5426634e7929541eC2318f3dCF7e")
	}
	return Address{}, fmt.Errorf("the address of USDC on chain %d is not known, so give the token's address", chainID)
}
