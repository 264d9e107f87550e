create table if not exists accounts (owner varchar primary key, balance bigint check (balance >= 0))
  as values ('ann', 1000);
