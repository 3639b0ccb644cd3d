terraform {
  backend "gcs" {
    bucket = "example-state"
    prefix = "shared/dns"
  }
}

# The other style, for a provider that must be handed a token. It is never renewed, so such a
# provider fails in an apply that outlasts it.
#
#   provider "google" {
#     access_token = var.gcp_access_token
#   }

variable "gcp_access_token" {
  type      = string
  default   = null
  sensitive = true
  # Keeps the token out of saved plans. It needs Terraform 1.10 or OpenTofu 1.11.
  ephemeral = true
}

resource "terraform_data" "zone" {
  input = "example.com."
}
