terraform {
  backend "gcs" {
    bucket = "example-state"
    prefix = "development/network"
  }
}

# The providers in this example are comments, so that it runs with nothing to download.
#
# This is the style to use. With no credentials in the block, the provider gets its tokens from
# tfo, and renews them for as long as the apply lasts.
#
#   provider "google" {
#     project = "example-project"
#   }

module "labels" {
  source = "../../../modules/labels"
  team   = "platform"
}

resource "terraform_data" "network" {
  input = { name = "development", labels = module.labels.labels }
}

output "name" {
  value = terraform_data.network.input.name
}
