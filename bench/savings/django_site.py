"""A Django site in one file, with sessions, a login form and the usual middleware."""
import django
from django.conf import settings

settings.configure(
    SECRET_KEY="only-for-the-benchmark",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.middleware.clickjacking.XFrameOptionsMiddleware",
    ],
)
django.setup()

from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse, JsonResponse
from django.middleware.csrf import get_token
from django.shortcuts import redirect
from django.urls import path

HEAD = '<!doctype html><link rel="icon" href="data:,"><title>News</title>'


def login(request):
    if request.method == "POST":
        request.session["user"] = request.POST["user"]
        return redirect(request.build_absolute_uri("/"))
    token = f'<input type="hidden" name="csrfmiddlewaretoken" value="{get_token(request)}">'
    return HttpResponse(f'{HEAD}<form method="post">{token}<input name="user"><button>Sign in</button></form>')


def headlines(request):
    return JsonResponse({"headline": "Rain", "user": request.session.get("user")})


urlpatterns = [path("", lambda request: HttpResponse(HEAD)), path("login", login), path("headlines", headlines)]
application = get_wsgi_application()
