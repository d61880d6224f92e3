// Prints the name on the card at a base URL, as the default client of A2A 0.3 reads it.
import { ClientFactory } from "a2a-sdk-0.3/client";

const client = await new ClientFactory().createFromUrl(process.argv[2]);
const card = await client.getAgentCard();
console.log(card.name);
