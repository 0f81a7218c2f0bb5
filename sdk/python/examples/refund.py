"""One call that is allowed, one that is refused, and one that waits for a person."""

from ferrule import Action, Gate, Refused


def announce(action: Action) -> None:
    print(f"Waiting for: ferrule approval approve {action.approval_token}", flush=True)


gate = Gate(on_pending=announce)


@gate.govern
def refund(order: str, amount: int) -> str:
    return f"Refunded {amount} on {order}"


for amount in 20, 5000, 500:
    try:
        print(refund("A-17", amount))
    except Refused as refusal:
        print(refusal)
