// Node's libraries for Redis, with their default settings: node libraries.mjs PORT [NAME...]
import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";
import { createClient } from "redis";

const [host, port] = ["127.0.0.1", Number(process.argv[2])];
const url = `redis://${host}:${port}/1`;
const ioredis = new Redis(url);
const nodeRedis = await createClient({ url }).connect();
const load = async (name) => (await import(name)).default;

// Tasks that read, add and write under the lock lose no update. `lock` gives the way to release it.
async function excludeEachOther(lock) {
  const work = async () => {
    for (let turn = 0; turn < 3; turn++) {
      const release = await lock();
      await ioredis.set("sum", Number(await ioredis.get("sum")) + 1);
      await release();
    }
  };
  await Promise.all([work(), work()]);
  assert.equal(await ioredis.get("sum"), "6");
}

// Runs an Express app with one middleware, and gives the responses to three visits.
async function visit(middleware, page) {
  const server = (await load("express"))().use(middleware).get("/", page).listen(0, host);
  await once(server, "listening");
  const responses = [];
  for (let cookie = ""; responses.length < 3; ) {
    const response = await fetch(`http://${host}:${server.address().port}/`, { headers: { cookie } });
    cookie = response.headers.get("set-cookie")?.split(";")[0] ?? cookie;
    responses.push(response.ok ? await response.text() : response.status);
  }
  server.close();
  return responses;
}

const checks = {
  async redlock() {
    const redlock = new (await load("redlock"))([ioredis]);
    await excludeEachOther(async () => {
      const lock = await (await redlock.acquire(["lock"], 30_000)).extend(60_000);
      return () => (lock.release ?? lock.unlock).call(lock);
    });
  },
  async "redis-semaphore"() {
    const { Mutex, Semaphore } = await import("redis-semaphore");
    await excludeEachOther(async () => {
      const mutex = new Mutex(ioredis, "lock");
      await mutex.acquire();
      return () => mutex.release();
    });
    const places = [1, 2, 3].map(() => new Semaphore(ioredis, "pool", 2, { acquireAttemptsLimit: 1 }));
    assert.deepEqual(await Promise.all(places.map((place) => place.tryAcquire())), [true, true, false]);
    await Promise.all(places.map((place) => place.release()));
  },
  async "rate-limiter-flexible"() {
    const { RateLimiterRedis } = await import("rate-limiter-flexible");
    for (const [key, options] of [
      ["ioredis", { storeClient: ioredis }],
      ["node-redis", { storeClient: nodeRedis, useRedisPackage: true }],
    ]) {
      const limiter = new RateLimiterRedis({ points: 2, duration: 100, ...options });
      assert.equal((await limiter.consume(key, 2)).remainingPoints, 0);
      await assert.rejects(limiter.consume(key), (refusal) => refusal.msBeforeNext > 0);
    }
  },
  async "rate-limit-redis"() {
    const [{ rateLimit }, { RedisStore }] = [await import("express-rate-limit"), await import("rate-limit-redis")];
    const store = new RedisStore({ sendCommand: (...words) => nodeRedis.sendCommand(words) });
    assert.deepEqual(await visit(rateLimit({ limit: 2, store }), (_, out) => out.send("hi")), ["hi", "hi", 429]);
  },
  async bottleneck() {
    const Bottleneck = await load("bottleneck");
    const limiter = new Bottleneck({ maxConcurrent: 1, datastore: "ioredis", Redis, clientOptions: { host, port } });
    assert.deepEqual(await Promise.all([1, 2, 3].map((n) => limiter.schedule(async () => n))), [1, 2, 3]);
    await limiter.disconnect();
  },
  async "connect-redis"() {
    const store = new (await import("connect-redis")).RedisStore({ client: nodeRedis });
    const sessions = (await load("express-session"))({ store, secret: "check", resave: false, saveUninitialized: false });
    const page = ({ session }, out) => out.send(String((session.visits = (session.visits ?? 0) + 1)));
    assert.deepEqual(await visit(sessions, page), ["1", "2", "3"]);
  },
  async "@keyv/redis"() {
    const keyv = (await import("@keyv/redis")).createKeyv(url);
    await keyv.set("k", { a: 1 }, 100_000);
    assert.deepEqual(await keyv.get("k"), { a: 1 });
    await keyv.clear();
    assert.equal(await keyv.get("k"), undefined);
    await keyv.disconnect();
  },
  async bull() {
    const queue = new (await load("bull"))("sums", url);
    queue.process(async ({ data }) => data.a + data.b);
    const jobs = [await queue.add({ a: 1, b: 2 }), await queue.add({ a: 3, b: 4 }, { delay: 100, priority: 1 })];
    assert.deepEqual(await Promise.all(jobs.map((job) => job.finished())), [3, 7]);
    await queue.close();
  },
  async "bee-queue"() {
    const queue = new (await load("bee-queue"))("sums", { redis: { host, port } });
    await queue.ready();
    const job = await queue.createJob({ a: 1, b: 2 }).save();
    queue.process(async ({ data }) => data.a + data.b);
    assert.deepEqual(await once(job, "succeeded"), [3]);
    await queue.close();
  },
  async "@socket.io/redis-adapter"() {
    const [{ Server }, { createAdapter }] = [await import("socket.io"), await import("@socket.io/redis-adapter")];
    const servers = [];
    for (const subscriber of [ioredis.duplicate(), ioredis.duplicate()]) {
      await subscriber.ping();
      servers.push(new Server({ adapter: createAdapter(ioredis, subscriber) }));
      await subscriber.ping();
    }
    servers[1].on("add", (a, b, answer) => answer(a + b));
    assert.deepEqual(await servers[0].serverSideEmitWithAck("add", 1, 2), [3]);
  },
};

for (const name of process.argv.length > 3 ? process.argv.slice(3) : Object.keys(checks)) {
  const limit = setTimeout(() => assert.fail(`${name} did not finish`), 60_000);
  await ioredis.flushall();
  await checks[name]();
  clearTimeout(limit);
  console.log(`ok: ${name}`);
}
process.exit(0);
