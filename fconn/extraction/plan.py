from fconn.extraction.settings import ExtractionSettings

Settings = ExtractionSettings
