"""What travels through the broker: topics, messages and their encoding.

docs/reference/topics.md has what users' programs need. These modules define the rest:

    topics, catalogue   the topics, and who publishes what on each
    codec               JSON, its version and its bounds
    control             beats, seats, grants, reports and the status; how a node joins
    plan                what all members are told alike; revisions
    link, lots, epochs  what neighbours say, with `optimum.messages` and `optimum.coupled.messages`
    abilities           how releases run side by side
    election            three orchestrators
    requests, stored    live changes, and how they are kept

With several servers, a JSON message also ends in a mark, which `protocol.copies` defines.

It is MQTT 3.1.1 with clean sessions. Links, beats, grants, draws and traces are published at QoS 0,
the rest at QoS 1. Subscriptions are at QoS 0, with at most 8 filters in one packet. MQTT promises
order only within one publisher, topic and QoS, and `lease: orchestrator` needs no more. `lease:
broker` needs one order across all topics, with retained messages ahead of later ones.
"""
