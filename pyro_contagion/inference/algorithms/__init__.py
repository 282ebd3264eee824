"""The methods. They see a model only through the interface that both back ends offer."""
