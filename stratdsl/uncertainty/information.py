from stratdsl.uncertainty.sampling import require_affordable

__all__ = ["require_affordable"]
