// ioredis and node-redis against the store: node clients.mjs PORT
import assert from "node:assert/strict";
import Redis from "ioredis";
import { createClient, WatchError } from "redis";

const [host, port] = ["127.0.0.1", Number(process.argv[2])];
const keys = Array.from({ length: 300 }, (_, index) => `key:${index}`).sort();

for (const options of [{}, { protocol: 2 }, { protocol: 3 }]) {
  const client = new Redis({ host, port, connectionName: "check", ...options });
  const other = client.duplicate();
  client.on("error", assert.ifError);
  assert.equal(await client.flushall(), "OK");
  await Promise.all(keys.map((key) => client.set(key, "v", "EX", 100)));
  assert.deepEqual((await client.scanStream().toArray()).flat().sort(), keys);
  const bytes = Buffer.from([0, 13, 10, 255]);
  await client.set("bytes", bytes);
  assert.deepEqual(await client.getBuffer("bytes"), bytes);
  await client.hset("hash", { a: 1, b: 2 });
  assert.deepEqual(await client.hgetall("hash"), { a: "1", b: "2" });
  assert.deepEqual(await client.multi().incr("n").get("n").exec(), [[null, 1], [null, "1"]]);
  await client.watch("n");
  await other.incr("n");
  assert.equal(await client.multi().incr("n").exec(), null);
  await assert.rejects(client.get("hash"), /WRONGTYPE/);
  await Promise.all([client.quit(), other.quit()]);
}
console.log("ok: ioredis");

for (const options of [{}, { RESP: 2 }, { RESP: 3 }]) {
  const client = await createClient({ socket: { host, port }, name: "check", ...options }).connect();
  const other = await client.duplicate().connect();
  assert.equal(await client.flushAll(), "OK");
  await Promise.all(keys.map((key) => client.set(key, "v", { EX: 100 })));
  const seen = [];
  for await (const page of client.scanIterator()) seen.push(page);
  assert.deepEqual(seen.flat().sort(), keys);
  await client.hSet("hash", { a: 1, b: 2 });
  assert.deepEqual({ ...(await client.hGetAll("hash")) }, { a: "1", b: "2" });
  assert.deepEqual(await client.multi().incr("n").get("n").exec(), [1, "1"]);
  await client.watch("n");
  await other.incr("n");
  await assert.rejects(client.multi().incr("n").exec(), WatchError);
  await assert.rejects(client.get("hash"), /WRONGTYPE/);
  await Promise.all([client.close(), other.close()]);
}
console.log("ok: node-redis");
