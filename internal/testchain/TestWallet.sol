// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

// Only tests deploy this, and clients read its errors as text.
/* solhint-disable use-natspec, gas-custom-errors, gas-strict-inequalities */

// A contract wallet (EIP-1271) for tests. Its signature is its owner's, with one byte more.
contract TestWallet {
    address private immutable OWNER;

    constructor(address owner) {
        OWNER = owner;
    }

    function isValidSignature(bytes32 digest, bytes calldata signature) external view returns (bytes4) {
        require(signature.length == 66, "wrong length");
        address signer = ecrecover(digest, uint8(signature[64]), bytes32(signature[:32]), bytes32(signature[32:64]));
        return signer == OWNER ? this.isValidSignature.selector : bytes4(0xffffffff);
    }
}
