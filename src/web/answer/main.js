// Posts an OpenID Connect answer to its client (`response_mode=form_post`).
document.forms[0]?.submit();
