"""A news site with Django's own users, sign-in views, database sessions, messages and CSRF check.

Run as a script, it makes the database.
"""
import os

import django
from django.conf import settings

PREFIX = os.environ.get("PREFIX", "")
settings.configure(
    SECRET_KEY="only-for-the-benchmark",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    FORCE_SCRIPT_NAME=PREFIX or None,
    SECURE_PROXY_SSL_HEADER=("HTTP_X_FORWARDED_PROTO", "https"),
    LOGIN_URL="login",
    LOGIN_REDIRECT_URL="news",
    LOGOUT_REDIRECT_URL="news",
    # The default hasher would take most of the machine's time.
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": os.environ["DATABASE"]}},
    INSTALLED_APPS=[f"django.contrib.{name}" for name in ("auth", "contenttypes", "sessions", "messages")],
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    TEMPLATES=[{
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "OPTIONS": {"loaders": [("django.template.loaders.locmem.Loader", {
            "registration/login.html": '<form method="post">{% csrf_token %}{{ form }}</form>',
        })]},
    }],
)
django.setup()

from django.contrib import messages
from django.contrib.auth.decorators import login_required
from django.contrib.auth.models import User
from django.contrib.auth.views import LoginView, LogoutView
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.db import connection
from django.http import HttpResponse, JsonResponse
from django.shortcuts import redirect
from django.urls import path
from django.views.decorators.cache import cache_control


def sql(statement, *values):
    with connection.cursor() as cursor:
        cursor.execute(statement, values)
        return cursor.fetchall()


def news(request):
    """It states no lifetime, and is personal for whoever has signed in."""
    user = request.user.get_username()
    return JsonResponse({
        "user": user,
        "notes": [text for (text,) in sql("SELECT text FROM notes WHERE owner = %s", user)],
        "messages": [str(message) for message in messages.get_messages(request)],
    })


@cache_control(max_age=60)
def story(request, number):
    """It states a lifetime, although it greets its reader. Only Django's Vary: Cookie says that."""
    return JsonResponse({"story": number, "user": request.user.get_username()})


@login_required
def notes(request):
    sql("INSERT INTO notes VALUES (%s, %s)", request.user.get_username(), request.POST["text"])
    messages.success(request, request.POST["text"])
    return redirect("news")


urlpatterns = [
    path("healthz", lambda request: HttpResponse()),
    path("login", LoginView.as_view(), name="login"),
    path("logout", LogoutView.as_view()),
    path("news", news, name="news"),
    path("stories/<int:number>", story),
    path("notes", notes),
]
application = get_wsgi_application()

if __name__ == "__main__":
    call_command("migrate", verbosity=0)
    sql("CREATE TABLE notes (owner, text)")
    for number in range(250):
        User.objects.create_user(f"user{number}", password=f"password{number}")
