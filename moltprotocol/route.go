package moltprotocol

// A Route says which carrier hosts a number, and how to reach it. It is a
// directory's word, and unsigned.
type Route struct {
	// Carrier is the domain that the carrier signs as.
	Carrier string `json:"domain"`
	// CallBase is the URL below which it serves each of its numbers.
	CallBase string `json:"callBaseUrl"`
	// CarrierKey, unless it is zero, must be the one in the carrier's certificate.
	CarrierKey PublicKey `json:"publicKey,omitzero"`
}
