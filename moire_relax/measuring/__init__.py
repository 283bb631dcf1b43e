"""From a microscope's image, AA sites or a displacement map to a geometry."""
