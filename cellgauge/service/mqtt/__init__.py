"""MQTT: the connection to a broker, the topics of bridges, their readings as samples, and Home Assistant."""
