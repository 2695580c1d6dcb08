"""The Celery workers that run units, and the dispatcher that feeds them."""
