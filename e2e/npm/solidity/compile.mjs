// usage: node compile.mjs FILE.sol
// Prints the creation bytecode of the contract that has the file's name. A warning is a failure.
import { readFileSync } from "node:fs";
import { basename } from "node:path";
import solc from "solc";

const path = process.argv[2];
const file = basename(path);
const input = {
  language: "Solidity",
  sources: { [file]: { content: readFileSync(path, "utf8") } },
  settings: {
    optimizer: { enabled: true, runs: 200 },
    // Every chain with EIP-1559 in use today runs this version's instructions.
    evmVersion: "paris",
    // Without the source's hash, a changed comment leaves the bytecode as it is.
    metadata: { bytecodeHash: "none" },
    outputSelection: { "*": { "*": ["evm.bytecode.object"] } },
  },
};
const output = JSON.parse(solc.compile(JSON.stringify(input)));
for (const problem of output.errors ?? []) {
  console.error(problem.formattedMessage);
  process.exitCode = 1;
}
if (!process.exitCode) {
  console.log(output.contracts[file][basename(file, ".sol")].evm.bytecode.object);
}
