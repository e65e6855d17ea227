"""`cellgauge serve`: keeps a store up to date, and shows it. docs/service.md describes it.

config          its settings, from flags and from a file
mqtt/           the broker, the bridges' topics, and Home Assistant
intake          holds MQTT's samples until it is time to pass them on, and acknowledges them then
estimating      passes them to the store; or, with Kafka:
forwarding      passes them and the store's models to the workers, and
recording       puts the workers' results into the store
notices         what has changed for an owner, and its delivery
run             all of these together
"""
