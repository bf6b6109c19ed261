"""Django OAuth Toolkit's token endpoint, and a mock of two of Stripe's resources that its tokens protect.

Run as a script, it makes the database.
"""
import os

import django
from django.conf import settings

settings.configure(
    SECRET_KEY="only-for-the-benchmark",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    USE_TZ=True,
    # The default hasher would take most of the machine's time.
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": os.environ["DATABASE"]}},
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "oauth2_provider"],
)
django.setup()

from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import path
from django.views.decorators.cache import never_cache
from oauth2_provider.models import Application
from oauth2_provider.oauth2_backends import get_oauthlib_core
from oauth2_provider.views import TokenView

names = {}


@never_cache
def resource(request, kind, id):
    is_valid, checked = get_oauthlib_core().verify_request(request, scopes=[])
    if not is_valid:
        return JsonResponse({"error": {"message": "The token is not valid."}}, status=401)
    key = (checked.client.client_id, kind, id)
    if request.method == "POST":
        names[key] = request.POST["name"]
    told = [name for name in request.headers if name.lower().startswith("x-forwarded-")]
    return JsonResponse({"id": id, "account": key[0], "name": names.get(key), "told": told})


urlpatterns = [path("oauth/token", TokenView.as_view()), path("v1/<kind>/<id>", resource)]
application = get_wsgi_application()

if __name__ == "__main__":
    call_command("migrate", verbosity=0)
    for account in ("shop", "billing"):
        Application.objects.create(
            client_id=account,
            client_secret=f"{account}-secret",
            client_type="confidential",
            authorization_grant_type="client-credentials",
        )
