terraform {
  backend "gcs" {
    bucket = "example-data-state"
    prefix = "warehouse"
  }
}

resource "terraform_data" "dataset" {
  input = "events"
}
