-- Whoever can see a dashboard can send any query through its data source, so Grafana's role may only read.
CREATE ROLE grafana LOGIN IN ROLE pg_read_all_data;
ALTER ROLE grafana SET statement_timeout = '30s';
