"""The proxy beside twemproxy and HAProxy."""
