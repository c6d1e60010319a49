// The database as others see it: a private schema, the `profiles` view, and tokens that fit row-level security.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { jwtVerify } from "jose";
import { newMasterKey, newStores, operate, startReplicas } from "../support/cluster.js";
import { login, newKey, sign } from "../support/nostr.js";
import { ROOT, waitFor } from "../support/process.js";
import { RelayLink } from "../support/relay-link.js";
import { rustRelay } from "../support/relays.js";
import { startPostgres } from "../support/stores.js";

const SECRET = newMasterKey();
const [postgres, relay] = await Promise.all([startPostgres(), rustRelay()]);
const { store, database } = await newStores({ after }, postgres);
const sql = (text) => postgres.sql(text, database);

// What a Supabase project starts with: two API roles that get all rights on whatever is made in `public`.
await sql(`
  create role anon; create role authenticated;
  create schema auth; grant usage on schema auth to public;
  create function auth.uid() returns uuid language sql stable as $$ select (current_setting('request.jwt.claims', true)::json ->> 'sub')::uuid $$;
  alter default privileges for role turnstr in schema public grant all on tables to anon, authenticated`);

const [gateway] = await startReplicas({ after }, 1, store, {
  store: { timeout: "20s" },
  relays: { urls: [relay.url] },
  tokens: { algorithm: "HS256", secret: SECRET },
  apps: {
    notes: {
      origins: ["https://notes.example.com"],
      allow: ["*"],
      audience: "authenticated",
      claims: { role: "authenticated" },
    },
  },
});
after(() => Promise.all([postgres.stop(), relay.stop()]));

const profileOf = async (account) =>
  (await postgres.rows(`select * from turnstr.profiles where id = '${account}'`, database))[0];

test("the profiles view has the promised columns", async () => {
  const columns = await sql(`select string_agg(column_name || ' ' || udt_name, ', ' order by ordinal_position)
    from information_schema.columns where table_schema = 'turnstr' and table_name = 'profiles'`);
  assert.equal(columns, "id uuid, pubkey text, name text, about text, picture text, enrolled_at timestamptz");
});

test("an account has a row in it, with its profile as written, until it is deleted", async (t) => {
  const key = newKey();
  const profile = { name: "O'Brien'); --", about: "back\\slash $1 ☃", picture: "https://pictures.example/me.png" };
  const link = new RelayLink(relay.url);
  t.after(() => link.close());
  await link.publish(sign(key, { kind: 0, content: JSON.stringify(profile) }));

  const began = Date.now() - 1000;
  const { account } = await login(gateway, key);
  await waitFor(async () => (await profileOf(account)).name, "the profile to be stored");
  const { enrolled_at, ...row } = await profileOf(account);
  assert.deepEqual(row, { id: account, pubkey: key.pubkey, ...profile });
  assert.ok(began <= Date.parse(enrolled_at) && Date.parse(enrolled_at) <= Date.now(), enrolled_at);

  await operate(gateway, "DELETE", `/admin/accounts/${account}`);
  assert.equal(await profileOf(account), undefined);
});

test("nothing is made in `public`, and the API's roles can read none of the schema", async () => {
  assert.equal(await sql("select count(*) from pg_class where relnamespace = 'public'::regnamespace"), "0");
  for (const role of ["anon", "authenticated"])
    await assert.rejects(sql(`set role ${role}; select * from turnstr.profiles`), /permission denied for schema/);
});

test("a dump of the database holds no credential", async () => {
  const grant = await login(gateway);
  const dump = await postgres.dump(database);
  assert.ok(dump.includes(grant.account));
  for (const secret of [store.master_key, SECRET, grant.access_token, grant.refresh_token, grant.cookie.split("=")[1]])
    assert.ok(!dump.includes(secret));
});

test("with the manual's SQL, a token's holder reads their own profile and no other", async () => {
  const manual = readFileSync(path.join(ROOT, "docs/apps/supabase.md"), "utf8");
  await sql(`set role turnstr; ${/```sql\n(.*?)```/s.exec(manual)[1]}`);
  const [grant] = [await login(gateway, newKey(), { app: "notes" }), await login(gateway)];

  // As the Data API does: verify the token, take on its role, and hand its claims to the query.
  const { payload } = await jwtVerify(grant.access_token, Buffer.from(SECRET), { audience: "authenticated" });
  const asHolder = (query) =>
    sql(`set request.jwt.claims = '${JSON.stringify(payload)}'; set role ${payload.role}; ${query}`);
  assert.equal(await asHolder("select id, pubkey from public.profiles"), `${grant.account}|${grant.pubkey}`);
  await assert.rejects(asHolder("delete from public.profiles"));
  await assert.rejects(sql("set role anon; select * from public.profiles"), /permission denied/);
});
