"""The pages of a Django site: an open one, and one that shows its user."""

from django.contrib.auth.decorators import login_required
from django.http import HttpResponse
from django.template import RequestContext, Template
from django.urls import path

PRIVATE = """
<h1>{{ user.email }}</h1>
<form method="post" action="/oidc/logout/">
  {% csrf_token %}<button>Leave</button>
</form>
"""


def home(request):
    return HttpResponse(f"Signed in: {request.user.is_authenticated}")


@login_required
def private(request):
    return HttpResponse(Template(PRIVATE).render(RequestContext(request)))


pages = [path("", home), path("private", private)]
