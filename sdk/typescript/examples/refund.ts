// One call that is allowed, one that is refused, and one that waits for a person.

import { Gate, Refused } from "ferrule-sdk";

const gate = new Gate({
  onPending: (action) => console.log(`Waiting for: ferrule approval approve ${action.approval_token}`),
});

const refund = gate.govern("refund", ({ order, amount }: { order: string; amount: number }) => {
  return `Refunded ${amount} on ${order}`;
});

for (const amount of [20, 5000, 500]) {
  try {
    const receipt: string = await refund({ order: "A-17", amount });
    console.log(receipt);
  } catch (error) {
    if (!(error instanceof Refused)) throw error;
    console.log(error.message);
  }
}
