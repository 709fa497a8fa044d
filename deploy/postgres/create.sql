-- Runs once, on an empty volume. The services own their database, and are not superusers.
\set password `cat /run/secrets/postgres_password`
CREATE ROLE bodyhub LOGIN PASSWORD :'password';
CREATE DATABASE bodyhub OWNER bodyhub;
