"""What parts say to each other, and the logic that they share. Nothing here does I/O.

Why a cluster does not overshoot. A *plan* is the members with their links, a total, and what is
*reserved* for agents that are no members. In a negotiation under it, the *clearing* goes down the
tree with each node's share, the *tally* comes up once all have lowered, and the *verdict* goes down
and lets them raise. An agent's *bound* is the most that its device may hold. These always hold:

1. A device rises only on a verdict, to its share in that negotiation, or towards its fallback.
   Trades add gifts, which the giver has lowered for. A negotiation may also let it rise sooner,
   where the share fits beside the bounds that the members had as they took it up, and their shares.
2. A verdict exists only once every member's bound is within its share, and these shares and the
   reserves keep the total. Every weight is above 0, so all that is said of the total holds for each
   group, phase, weighted limit and kind, and for a robot's capacity.
3. A node that has taken up a negotiation acts on no older one.
4. An agent that is no member of a plan holds at most its reserve, unless that plan only lowers.
5. The share topic is never below the device, a move to the fallback aside.

Take a raise on the verdict of a negotiation N, and let M be the latest that has had a verdict by
then. Each member of M was within its share when it sent its tally (2). Since then it has acted on
no earlier verdict (3), and there is no later one, so it still is (1). All others are within their
reserves (4). So the sum is within the total of M. And M is N: the node that raises would otherwise
have taken up M, or have been left out of it, and in neither case would it act on N.

A lowering breaks none of the five, so it needs no permission, and may come twice or out of order.
Nor does a dead link, a relay or a change of links: those decide only which messages arrive.
"""
