development:
  range: 10.1.0.0/16
production:
  range: 10.2.0.0/16
