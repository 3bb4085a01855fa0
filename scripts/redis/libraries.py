"""Python's libraries for Redis, with their default settings: libraries.py PORT NAME..."""

import asyncio
import sys
import threading
import time
from collections.abc import Callable
from importlib.metadata import version

import redis

PORT = int(sys.argv[1])
URL = f"redis://127.0.0.1:{PORT}/1"
CHECKS: dict[str, Callable[[], None]] = {}


def check(package: str) -> Callable:
    return lambda function: CHECKS.setdefault(package, function)


def eventually(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.02)


def exclude_each_other(make_lock: Callable) -> None:
    """Threads that read, add and write under the lock lose no update."""
    client = redis.from_url(URL)

    def work() -> None:
        for _ in range(5):
            with make_lock():
                client.set("sum", int(client.get("sum") or 0) + 1)

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert client.get("sum") == b"15"


@check("redis")
def redis_py_lock() -> None:
    client = redis.from_url(URL)
    exclude_each_other(lambda: client.lock("lock", timeout=30))
    with client.lock("lock", timeout=30) as lock:
        assert lock.extend(100) and client.ttl("lock") > 100 and lock.reacquire()
        assert not client.lock("lock").acquire(blocking=False)
    assert client.client_info()["db"] == 1 and client.client_id() in [
        int(c["id"]) for c in client.client_list()
    ]


@check("python-redis-lock")
def python_redis_lock() -> None:
    import redis_lock

    exclude_each_other(lambda: redis_lock.Lock(redis.from_url(URL), "lock", expire=30))


@check("pottery")
def pottery() -> None:
    from pottery import NextID, RedisDeque, Redlock

    client = redis.from_url(URL)
    exclude_each_other(lambda: Redlock(key="lock", masters={client}))
    ids = NextID(key="ids", masters={client})
    assert [next(ids), next(ids)] == [1, 2]
    deque = RedisDeque([1, 2, 3], redis=client)
    deque.rotate(1)
    assert list(deque) == [3, 1, 2]


@check("limits")
def limits() -> None:
    from limits import parse, storage, strategies

    for name, strategy in strategies.STRATEGIES.items():
        limiter = strategy(storage.storage_from_string(URL))
        assert [limiter.hit(parse("2/day"), name) for _ in range(3)] == [True, True, False]


def django_cache(alias: str):
    import django
    from django.conf import settings

    if not settings.configured:
        backends = {
            "default": "django.core.cache.backends.redis.RedisCache",
            "other": "django_redis.cache.RedisCache",
        }
        caches = {name: {"BACKEND": backend, "LOCATION": URL} for name, backend in backends.items()}
        settings.configure(CACHES=caches, SECRET_KEY="check")
        django.setup()
    from django.core.cache import caches

    cache = caches[alias]
    cache.set_many({"a": 1, "b": {"x": [1]}}, 100)
    assert cache.incr("a") == 2 and not cache.add("a", 9) and cache.touch("a", 200)
    assert cache.get_many(["a", "b", "c"]) == {"a": 2, "b": {"x": [1]}}
    cache.clear()
    assert cache.get("a") is None
    return cache


@check("django")
def django() -> None:
    django_cache("default")
    from django.contrib.sessions.backends.cache import SessionStore

    session = SessionStore()
    session["user"] = 7
    session.save()
    assert SessionStore(session.session_key)["user"] == 7


@check("django-redis")
def django_redis() -> None:
    cache = django_cache("other")
    cache.set("p:1", 1)
    assert cache.delete_pattern("p:*") == 1
    exclude_each_other(lambda: cache.lock("lock"))


@check("flask-caching")
def flask_caching() -> None:
    from flask import Flask
    from flask_caching import Cache

    app, calls = Flask("check"), []
    cache = Cache(app, config={"CACHE_TYPE": "RedisCache", "CACHE_REDIS_URL": URL})
    app.route("/")(cache.cached()(lambda: calls.append(1) or "page"))
    assert [app.test_client().get("/").text for _ in range(2)] == ["page"] * 2 and calls == [1]


@check("flask-session")
def flask_session() -> None:
    from flask import Flask, session
    from flask_session import Session

    app = Flask("check")
    app.config.update(SESSION_TYPE="redis", SESSION_REDIS=redis.from_url(URL))
    Session(app)

    @app.route("/")
    def visit() -> str:
        session["visits"] = session.get("visits", 0) + 1
        return str(session["visits"])

    browser = app.test_client()
    assert [browser.get("/").text for _ in range(2)] == ["1", "2"]


@check("dogpile.cache")
def dogpile() -> None:
    from dogpile.cache import make_region

    arguments = {"url": URL, "distributed_lock": True, "thread_local_lock": False}
    region = make_region().configure("dogpile.cache.redis", arguments=arguments)
    assert [region.get_or_create("k", make) for make in (lambda: 1, lambda: 2)] == [1, 1]


@check("aiocache")
def aiocache() -> None:
    from aiocache import Cache
    from aiocache.lock import RedLock

    async def use() -> None:
        cache = Cache.from_url(URL)
        async with RedLock(cache, "lock", lease=30):
            await cache.set("k", {"a": 1}, ttl=100)
        assert await cache.get("k") == {"a": 1} and not await cache.exists("lock-lock")
        await cache.close()

    asyncio.run(use())


@check("dramatiq")
def dramatiq() -> None:
    import dramatiq
    from dramatiq.brokers.redis import RedisBroker

    broker, seen = RedisBroker(url=URL), []
    note = dramatiq.actor(lambda n: seen.append(n), actor_name="note", broker=broker)
    worker = dramatiq.Worker(broker, worker_threads=2)
    worker.start()
    for n in range(10):
        note.send_with_options(args=(n,), delay=50 if n % 2 else None)
    eventually(lambda: sorted(seen) == list(range(10)))
    worker.stop()


@check("huey")
def huey() -> None:
    from huey import RedisHuey

    queue = RedisHuey(url=URL)
    add = queue.task(name="add")(lambda a, b: a + b)
    now, later = add(1, 2), add.schedule((3, 4), delay=0.5)
    for _ in range(2):
        queue.execute(queue.dequeue())
    eventually(
        lambda: [queue.execute(task) for task in queue.read_schedule()] or later.get() is not None
    )
    assert (now.get(), later.get()) == (3, 7)


@check("arq")
def arq() -> None:
    from arq import Worker, create_pool
    from arq.connections import RedisSettings
    from arq.worker import func

    async def add(_: dict, a: int, b: int) -> int:
        return a + b

    async def use() -> None:
        pool = await create_pool(RedisSettings.from_dsn(URL))
        job = await pool.enqueue_job("add", 1, 2)
        await Worker([func(add, name="add")], redis_pool=pool, burst=True, poll_delay=0.05).main()
        assert await job.result(timeout=60) == 3

    asyncio.run(use())


@check("celery")
def celery() -> None:
    from celery import Celery, chord
    from celery.contrib.testing.worker import start_worker

    app = Celery("check", broker=URL, backend=URL)

    @app.task
    def add(a: int, b: int) -> int:
        return a + b

    @app.task
    def total(parts: list[int]) -> int:
        return sum(parts)

    with start_worker(app, perform_ping_check=False, shutdown_timeout=60):
        assert add.delay(1, 2).get(timeout=60) == 3
        assert chord(add.s(n, n) for n in range(5))(total.s()).get(timeout=60) == 20
        assert app.control.ping(timeout=60, limit=1)


for package in sys.argv[2:]:
    redis.from_url(URL).flushall()
    CHECKS[package]()
    print(f"ok: {package} {version(package)}")
