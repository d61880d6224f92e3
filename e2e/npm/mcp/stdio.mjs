// stdio.mjs TOOL ARGUMENTS COMMAND...
// Starts an MCP server as an editor would, calls one tool, and prints the tools' names and the result.
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";

const [name, json, command, ...args] = process.argv.slice(2);
const client = new Client({ name: "e2e", version: "1.0.0" });
await client.connect(new StdioClientTransport({ command, args }));
// Having listed the tools, the client checks each result against its output schema.
const { tools } = await client.listTools();
const result = await client.callTool({ name, arguments: JSON.parse(json) });
console.log(JSON.stringify({ tools: tools.map((tool) => tool.name), result }));
await client.close();
