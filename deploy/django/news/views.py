"""Each page names what it shows in Cache-Groups, and an edit names what it changed (RFC 9875)."""

from django.contrib.auth.decorators import login_required
from django.contrib.auth.views import LoginView, LogoutView
from django.forms import modelform_factory
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import path
from django.views.generic import RedirectView

from .models import Article

ArticleForm = modelform_factory(Article, fields=["title", "text"])


def index(request):
    response = render(request, "page.html", {"articles": Article.objects.all()})
    response["Cache-Groups"] = '"articles"'
    return response


def show(request, number):
    response = render(request, "page.html", {"article": get_object_or_404(Article, pk=number)})
    response["Cache-Groups"] = f'"article-{number}"'
    return response


@login_required
def edit(request, number=None):
    article = None if number is None else get_object_or_404(Article, pk=number)
    form = ArticleForm(request.POST or None, instance=article)
    if not form.is_valid():
        return render(request, "page.html", {"form": form})
    number = form.save().pk
    response = redirect(show, number)
    response["Cache-Group-Invalidation"] = f'"articles", "article-{number}"'
    return response


urlpatterns = [
    path("", RedirectView.as_view(url="/articles/")),
    path("articles/", index),
    path("articles/<int:number>/", show),
    path("edit/", edit),
    path("edit/<int:number>/", edit),
    path("accounts/login/", LoginView.as_view(template_name="page.html")),
    path("accounts/logout/", LogoutView.as_view()),
]
