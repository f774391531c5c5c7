"""Drives Django, django-redis, Flask-Session and limits, with their default settings."""

import sys
from concurrent.futures import ThreadPoolExecutor

import django
import flask
import flask_session
import limits
import redis
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import caches

URL = f"redis://127.0.0.1:{sys.argv[1]}"


def count_together(add_one):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(lambda _: add_one(), range(200)))


def check_cache(name):
    cache = caches[name]
    assert cache.add("k", {"a": 1}) and not cache.add("k", 2)
    assert cache.get("k") == {"a": 1} and cache.has_key("k")
    assert cache.touch("k", 1000) and cache.touch("k", None) is not None
    cache.set_many({"x": 1, "y": 2}, 100)
    assert cache.get_many(["x", "y", "z"]) == {"x": 1, "y": 2}
    cache.set("n", 0)
    assert sorted(count_together(lambda: caches[name].incr("n"))) == list(range(1, 201))
    cache.delete_many(["x", "y"])
    assert cache.delete("k") and cache.get("x") is None
    cache.clear()
    assert cache.get("n") is None


def check_django_redis():
    cache = caches["django_redis"]
    cache.set("page:1", "html", 100)
    assert 0 < cache.ttl("page:1") <= 100 and cache.persist("page:1")
    assert cache.keys("page:*") == ["page:1"] and cache.delete_pattern("page:*") == 1
    with cache.lock("lock"):
        assert not cache.lock("lock").acquire(blocking=False)


def check_django_login():
    session = SessionStore()
    session["user"] = 7
    session.save()
    first_key = session.session_key
    session.cycle_key()
    assert SessionStore(session.session_key)["user"] == 7 and not session.exists(first_key)
    second_key = session.session_key
    session.flush()
    assert "user" not in SessionStore(second_key)


def check_flask():
    app, client = flask.Flask(__name__), redis.from_url(URL)
    app.config.update(SESSION_TYPE="redis", SESSION_REDIS=client)
    flask_session.Session(app)

    @app.get("/visit")
    def visit():
        flask.session["visits"] = flask.session.get("visits", 0) + 1
        return str(flask.session["visits"])

    @app.get("/logout")
    def logout():
        flask.session.clear()
        return ""

    browser = app.test_client()
    assert [browser.get("/visit").text for _ in range(3)] == ["1", "2", "3"]
    assert len(client.keys("session:*")) == 1
    browser.get("/logout")
    assert client.keys("session:*") == []


def check_limits():
    limiter = limits.strategies.FixedWindowRateLimiter(limits.storage.storage_from_string(URL))
    limit = limits.parse("50/hour")
    assert sum(count_together(lambda: limiter.hit(limit, "user"))) == 50
    assert limiter.get_window_stats(limit, "user").remaining == 0
    limiter.clear(limit, "user")
    assert limiter.test(limit, "user")


settings.configure(
    SECRET_KEY="test",
    CACHES={
        "default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": URL},
        "django_redis": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": f"{URL}/1"},
    },
)
django.setup()
check_cache("default")
check_cache("django_redis")
check_django_redis()
check_django_login()
check_flask()
check_limits()
print("all passed")
