"""From audio as it was recorded to blocks that are lined up and weighed. `front_end` puts the parts together."""
