"""The paper's names and symbols, which the report and the terminal give before any claim."""

TERMS = (
    "A write's retention is how long the flash must keep it, and its damage is the wear that it "
    "causes. A file is a cached object, and a slot is one step of time.",
    "ε is the miss ratio that a policy is asked to meet. α is the skew of the traffic: the mth "
    "most popular file is requested at a rate λ in proportion to 1/m^α (Zipf's law).",
    "An offline policy knows every future request, and an online one does not.",
    "LRU evicts the file used longest ago, FIFO the one written longest ago, and RND a random one. "
    "FiF (Farthest in Future) is offline, and evicts the file whose next request is farthest off.",
    "DARE (Damage-Aware REtention) is the paper's offline policy. It evicts as FiF does, and "
    "retains each file only until its last use.",
    "DARE-Δ is the paper's online policy. It plans a retention for each file from its request "
    "rate, and evicts the file with the least p·c: its chance of being requested times the cost "
    "of missing it.",
    "DARE* and LRU* are DARE and LRU with leave to skip a write. A competitive ratio is the "
    "damage of one of them divided by that of DARE-Δ.",
)
